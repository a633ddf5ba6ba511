defaults:
  - common
  - scenario: small
  - _self_

output: ??? # .npz or .mat
survey: null # with scenario=recording: draw from this survey of it
frames: 20
channels: auto # the true channels: dense [T, N, U, M], links [T, E, M] or none; auto is dense up to 256 MB
