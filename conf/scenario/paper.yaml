# Section VI of the paper. Every other scenario starts from this one.
name: paper
tiers: 3 # 1, 2, 3, ... tiers are 1, 7, 19, ... cells
users_per_cell: 1000
pilot_length: 300
antennas: 1
p_active: 0.1 # one number, or a list with one per user
p_stay: 0.9

traffic: markov # markov, periodic, alarms, burst, or a CSV log of who sent when
frame_s: 1.0 # a frame's length in seconds, for a burst or a log
timer_jitter: 0.2 # periodic: the standard deviation of a report's time, in frames
timer_loss: 0.05 # periodic: the share of reports that are lost
alarm_neighbours: 20 # alarms: how many users are near an event
alarm_wake: 0.8 # alarms: the probability that it wakes each of them
log_time: null # the heading of a log's time column, where it is unusual or several fit
log_device: null # and of its device column
log_dates: null # day_first or month_first, where a log leaves that open

r0_m: 866.0254037844386 # half the distance between adjacent APs
min_distance_m: 10.0
coverage: radius # radius, adjacent or strongest
coverage_radius: 2.5 # D_max / r0
strongest_aps: 4

snr_db: null # per antenna and symbol, of a user at r0. It sets the noise; null leaves that to the next three
transmit_power_dbm: 13.0
noise_density_dbm_hz: -174.0
bandwidth_hz: 1.0e+7
path_loss_1km_db: 128.1
path_loss_slope_db: 37.6 # per decade of distance
equal_gains: false # one AP, whose users all have the gain of r0
pilot_energy: per_symbol # or unit: the whole pilot has the energy of one symbol

pilots: gaussian # gaussian, qpsk, zadoff_chu, binary, correlated, reused, dft, hadamard, or a file with [L, N]
pilot_seed: null # a number draws the family's pilots and the codes once, for all deployments; null draws them for each
bursts: markov # markov or fixed
shadowing_db: 0.0
gain_error_db: 0.0
antenna_correlation: 0.0
rician_k: 0.0
angular_spread_deg: null # local scattering around each link's bearing; 0 is a single direction
channel_memory: 0.0 # correlation from frame to frame; 1 is static
random_phase: false # a new phase for each user and frame
frequency_offset: 0.0 # the largest, in cycles per pilot: hertz times the pilot's duration
timing_offset: 0.0 # the largest, in cycles per pilot: seconds times the bandwidth of an OFDM pilot
delay_spread: 0.0 # rms, of exponential delays, in the same unit
max_delay: 0 # each device starts from 0 to this many whole symbols late
steady_share: 0.0 # of a link's power, which keeps its direction and amplitude, and changes only its phase
steady_users: 1.0 # the share of the users that have such links; the others' links fade
known_covariances: false # tell the detector each link's true gain, covariance and steady part

impulse_rate: 0.0 # the share of samples that an impulse hits
impulse_db: 25.0 # their noise over the usual
impulses_shared: false # an impulse hits all antennas of an AP in that symbol
clip_level: null # I and Q are clipped at this multiple of their long-run rms at each AP
shortest_pilot: null # each frame has from this many to all of the pilot's symbols, and zeros after them

data_symbols: 0 # J, after each pilot; 0 is none, or as many as a recording has
spreading_length: null # S, the samples of a symbol; above 1, each user has a random code. null is 1, or a recording's
modulation: null # bpsk, qpsk or 16qam. null is qpsk, or a recording's

sites: null # CSV of AP positions
users: null # CSV of user positions
survey: null # of the recording; the same as survey=FILE
recording: null # take pilots, gains, coverage and noise from a recording
encoding: null # of the CSVs, where they have no byte-order mark and are not UTF-8
decimal: null # point or comma, where a CSV leaves that open
