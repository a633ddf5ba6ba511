defaults:
  - common
  - detector: auto # robust, or unfolded where there is a checkpoint
  - window: default
  - fronthaul: ideal
  - _self_

input: ??? # .npz, .mat or HDF5
output: ??? # .npz, .mat or .csv, or a list such as [out.mat,active.csv]
model: null # learn, which learns the whole model from this recording; or a file that model_output has written
model_output: null # with model=learn: a .npz, .pt or .model for the learned model
survey: null # a file from the survey command: the gains and covariances learned for this network
checkpoint: null # of the unfolded detector, whose default is general

# These win over the file. "learn" ignores the file's value; what is given nowhere is learned.
p_active: null
p_stay: null
noise_variance: null
noise_variance_db: null
gain_scale_db: null # added to every gain, or learn. Where the file has no gains, it is the gain of all links
gain_errors: none # or learn how far single gains are wrong, or links blocked, and allow for it
strongest_aps: null # cover each user by its K strongest APs

drift: auto # along the pilot: auto uses the file's pilot_correlation, or learns one if the signals drift; learn; none
# Or state the drift, in cycles per pilot. That wins over the file and a survey, and needs drift=auto.
timing_offset: null # t for ±t, or a range such as [0,15]; a device t late has the response exp(-j2π·t·l/L)
frequency_offset: null # likewise, with exp(j2π·f·l/L)
delay_spread: null # rms, of exponential delays
max_delay: null # the most whole symbols that a device starts late
responses: false # also write each active link's response along the pilot

decode: null # joint, linear or none; null is joint where the recording has data
modulation: null # bpsk, qpsk or 16qam; this wins over the file

traffic: auto # markov; general, the shipped model; learn, which fits it to this recording; or a file. auto is the
# checkpoint's model, and markov without one
traffic_output: null # with traffic=learn: a .pt for the fitted model

threshold: null # added to the detector's LLR threshold
false_alarm: null # or a target false-alarm rate, met by simulating this network. With a traffic model, gain errors or
# a part of your own, that replays what was detected, so the threshold depends on later frames too
top: null # or each frame's K highest scores are active; known takes each frame's K from the recording's activity
batch_size: null # windows at once; null follows the cache and free memory
workers: auto # how many cores share the work
map: null # a .png or .pdf of one frame; the recording must hold positions
map_frame: 0
