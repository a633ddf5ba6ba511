# A survey keeps what was stated where that fits as well, and for users who were active in fewer than three frames.
# Start a new one when devices have moved.
defaults:
  - common
  - _self_

input: ??? # .npz, .mat or HDF5
output: ??? # .npz
plot: null # .png or .pdf of stated against learned gains; null is the output's name with .png
survey: null # an earlier survey to continue from; it may be the output. Frames that it has seen are left out

passes: 2 # over the recording
use_truth: false # use the recording's activity, and its true channels if it has them
strongest_aps: null # survey each user's K strongest APs
drift: auto # learn the pilot correlation if the signals drift; learn does so always, and none never
# Or state the drift, in cycles per pilot. That wins over the file and a survey, and needs drift=auto.
timing_offset: null # t for ±t, or a range such as [0,15]; a device t late has the response exp(-j2π·t·l/L)
frequency_offset: null # likewise, with exp(j2π·f·l/L)
delay_spread: null # rms, of exponential delays
max_delay: null # the most whole symbols that a device starts late
workers: auto # how many cores share the work

# These win over the file. "learn" ignores the file's value; what is given nowhere is learned.
p_active: null
p_stay: null
noise_variance: null
noise_variance_db: null
gain_scale_db: null # added to every gain, or learn. Where the file has no gains, it is the gain of all links, and is needed
