# New activity, channels and noise on a recording's network. null takes the recording's own.
# Its pilots, gains, noise, drift, steady parts and codes are used, or those of survey=FILE, but not its labels.
defaults:
  - paper
  - _self_

name: recording
recording: null # required: scenario.recording=FILE
p_active: null # learned, if the recording has none
p_stay: null

# The recording fixes these, and snr_db takes the place of the power.
pilots: null
pilot_length: null
antennas: null
transmit_power_dbm: null
