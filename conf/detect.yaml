defaults:
  - common
  - detector: auto # robust, or unfolded where there is a checkpoint
  - window: default
  - fronthaul: ideal
  - _self_

input: ??? # .npz, .mat or HDF5
output: ??? # .npz, .mat or .csv, or a list such as [out.mat,active.csv]
# model=learn keeps a detector's own parts, and what is given of p_active, p_stay, noise_variance, gain_scale_db, drift and
# traffic. The baselines and analytic get only the values that they can use. With window.streaming=true it runs as one
# stream, in constant memory, and forgets a device that has moved. Under torchrun, learn first and give the file.
model: null # learn, which learns the whole model from this recording; or a file that model_output has written
model_output: null # with model=learn: a .npz, .pt or .model for the learned model
# A survey is refused for other sizes, pilots or stated gains. Its drift replaces the recording's, and it brings its own
# gain_scale_db but no max_delay. If p_active or p_stay is given, neither of the survey's is used.
survey: null # a file from the survey command: the gains and covariances learned for this network
# A shipped checkpoint warns over a factor of two outside its training range. general covers 1 to 16 antennas, 0.08 to
# 0.5 pilot symbols for each user of a cell, and p_active from 0.02 to 0.3.
checkpoint: null # of the unfolded detector, whose default is general

# These win over the file. "learn" ignores the file's value; what is given nowhere is learned, from up to 32 frames
# spread over the recording. All users then share the probabilities, and each AP has its own noise.
p_active: null
p_stay: null
noise_variance: null
noise_variance_db: null
gain_scale_db: null # added to every gain, or learn. Where the file has no gains, it is the gain of all links, which
# misses weak users
gain_errors: none # or learn how far single gains are wrong, or links blocked, and allow for it. The stated gains stand
# unless that is clearly likelier. It is refused with your own prior, which it would replace
strongest_aps: null # cover each user by its K strongest APs, which keeps dense gains fast

# One drift serves all links and frames, on pilots of up to 4,096 symbols. A live stream learns it only with model=learn.
drift: auto # along the pilot: auto uses the file's pilot_correlation, or learns one if the signals drift; learn; none
# Or state the drift, in cycles per pilot. That wins over the file and a survey, and needs drift=auto.
timing_offset: null # t for ±t, or a range such as [0,15]; a device t late has the response exp(-j2π·t·l/L)
frequency_offset: null # likewise, with exp(j2π·f·l/L)
delay_spread: null # rms, of exponential delays
max_delay: null # the most whole symbols that a device starts late
responses: false # also write each active link's response along the pilot

# Each frame is decoded alone once it is decided, which adds no latency. joint takes 9 rounds, and 36 on a hard frame. A
# frame that it cannot explain, or that has over 8 bits on each sample, gets linear. Both use the model's channel prior and
# output channel. Unless drift=none, they also find phase ramps that are too small to show in the pilot.
decode: null # joint, linear or none; null is joint where the recording has data
modulation: null # bpsk, qpsk or 16qam; this wins over the file, and stands in for a MATLAB string, which cannot be read

# On a stored recording a traffic model takes three passes: one with the chain, and two under its own priors. In a stream
# it takes one, with no parallel segments, but learn still fits it to all frames. It is refused with fronthaul=df, where
# each AP detects alone.
traffic: auto # markov; general, the shipped model; learn, which fits it to this recording; or a file. auto is the
# checkpoint's model, and markov without one
traffic_output: null # with traffic=learn: a .pt for the fitted model

threshold: null # added to the detector's LLR threshold
# Or a target rate from 7.5e-6, met by simulating this network. The threshold is cached in UNFOLDED_GAMP_CACHE or your cache
# folder, and may be deleted. With a traffic model, gain errors, impulses, clipping or a part of your own, the detected
# activity is replayed instead. That costs about 300/rate simulated decisions, is not cached, and uses later frames; reuse
# the result's threshold_shift as threshold.
false_alarm: null
top: null # or each frame's K highest scores are active; known takes each frame's K from the recording's activity
batch_size: null # windows at once; null follows the cache and free memory
workers: auto # how many cores share the work
map: null # a .png or .pdf of one frame; the recording must hold positions
map_frame: 0
