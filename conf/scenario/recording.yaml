defaults:
  - paper
  - _self_

name: recording
recording: null # required: scenario.recording=FILE
p_active: null # null takes the recording's, or learns it
p_stay: null
