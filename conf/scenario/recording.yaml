defaults:
  - paper
  - _self_

name: recording
recording: ???
p_active: null # null takes the recording's, or learns it
p_stay: null
