# Section VI of the paper. Every other scenario starts from this one.
name: paper
tiers: 3 # 1, 2, 3, ... tiers are 1, 7, 19, ... cells
users_per_cell: 1000
pilot_length: 300
antennas: 1
p_active: 0.1 # one number, or a list with one per user
p_stay: 0.9 # the paper's β; α follows from the two

# With any traffic, detectors are told the Markov chain that fits it best. The periods of periodic span 8 to 1, and give
# p_active. In a burst every device reports once within 10 s. simulate plays a log from its start. A network with fewer
# users than the log plays a random subset, and one with more plays devices again, a few frames ahead.
traffic: markov # markov, periodic, alarms, burst, or a CSV log of who sent when
frame_s: 1.0 # a frame's length in seconds, for a burst or a log
timer_jitter: 0.2 # periodic: the standard deviation of a report's time, in frames
timer_loss: 0.05 # periodic: the share of reports that are lost
alarm_neighbours: 20 # alarms: how many users are near an event
alarm_wake: 0.8 # alarms: the probability that it wakes each of them
log_time: null # the heading of a log's time column, where it is unusual or several fit; DATE+TIME names two
log_device: null # and of its device column
log_dates: null # day_first or month_first, where a log leaves that open

r0_m: 866.0254037844386 # half the distance between adjacent APs
min_distance_m: 10.0
coverage: radius # radius, adjacent or strongest: the users that an AP detects. The others still interfere
coverage_radius: 2.5 # D_max / r0
strongest_aps: 4

snr_db: null # per antenna and symbol, of a user at r0, or of a recording's median user. It sets the noise; null leaves
# that to the next three
transmit_power_dbm: 13.0 # the paper's ρ0, for each pilot symbol
noise_density_dbm_hz: -174.0
bandwidth_hz: 1.0e+7
path_loss_1km_db: 128.1
path_loss_slope_db: 37.6 # per decade of distance
equal_gains: false # one AP, whose users all have the gain of r0
pilot_energy: per_symbol # or unit: the whole pilot has the energy of one symbol

# A file is .npy, or an .npz, .mat or HDF5 with a variable pilots or only one matrix. Its columns are scaled to unit norm.
pilots: gaussian # gaussian, qpsk, zadoff_chu, binary, correlated, reused, dft, hadamard, or a file with [L, N]
pilot_seed: null # a number draws the family's pilots and the codes once, for all deployments; null draws them for each
bursts: markov # or fixed: every burst of activity has the mean length
shadowing_db: 0.0 # log-normal, and told to the detector
gain_error_db: 0.0 # log-normal error in what it is told
antenna_correlation: 0.0 # the exponential model's ρ between neighbouring antennas
rician_k: 0.0 # a direct path's linear K-factor
# Arrays are half-wavelength lines that face east.
angular_spread_deg: null # the standard deviation of Gaussian angles around a link's bearing; 0 is a single direction
# No detector models memory, so LLRs get too confident; a lower p_stay helps a little. model=learn takes 1 for steady.
channel_memory: 0.0 # correlation from frame to frame; 1 is static
random_phase: false # a new phase for each user and frame
# Offsets and delays are fixed in a deployment. A delay is alike at all APs.
frequency_offset: 0.0 # the largest, in cycles per pilot: hertz times the pilot's duration
timing_offset: 0.0 # the largest, in cycles per pilot: seconds times the bandwidth of an OFDM pilot
delay_spread: 0.0 # rms, of exponential delays, in the same unit
max_delay: 0 # each device starts from 0 to this many whole symbols late

# What follows has random streams of its own, so the other draws stay as they are. State evolution covers none of it.
# The steady part is fixed in a deployment, along one draw of the link's fading, so it follows the angles, correlations and
# covariances above. It is refused with channel_memory=1, and with a recording or model that has steady parts of its own.
steady_share: 0.0 # of a link's power, which keeps its direction and amplitude, and changes only its phase
steady_users: 1.0 # the share of the users that have such links; the others' links fade
known_covariances: false # tell the detector each link's true gain, covariance and steady part, but no impulses or clipping

impulse_rate: 0.0 # the share of samples that an impulse hits
impulse_db: 25.0 # their noise over the usual, which is what the detector is told
impulses_shared: false # an impulse hits all antennas of an AP in that symbol
clip_level: null # I and Q are clipped at this multiple of their long-run rms at each AP, so alike in every frame
shortest_pilot: null # each frame has from this many to all of the pilot's symbols, uniformly and alike at all APs, and
# zeros after them

# Fading, drift, impulses and clipping go on through the data. Late devices cannot be simulated with data, nor can a
# recording's own drift, which says nothing beyond the pilot. Training, surveys and model=learn use the pilots alone.
data_symbols: 0 # J, after each pilot; 0 is none, or as many as a recording has, unless names.data=none
spreading_length: null # S, the samples of a symbol, each at the pilot's power. Above 1, each user has a random code of
# unit modulus. null is 1, or a recording's
modulation: null # bpsk, qpsk or 16qam. null is qpsk, or a recording's

sites: null # CSV of AP positions, in decimal degrees or metres, without heights
users: null # CSV of user positions
survey: null # of the recording; the same as survey=FILE
recording: null # take pilots, gains, coverage and noise from a recording
encoding: null # of the CSVs, where they have no byte-order mark and are not UTF-8
decimal: null # point or comma, where a CSV leaves that open
