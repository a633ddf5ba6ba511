defaults:
  - common
  - scenario: small
  - _self_

output: ??? # .npz or .mat
frames: 20
channels: auto # the true channels: dense [T, N, U, M], links [T, E, M] or none; auto is dense up to 256 MB
