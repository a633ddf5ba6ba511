seed: 0 # it draws the same on every device
device: auto # auto, cpu, cuda or cuda:N
dtype: float32 # or float64

# A recording's own variable names, such as names.pilots=A names.gains=par.beta. none leaves a key out.
# I and Q in two variables are names.received=[I,Q].
names:
  pilots: null
  received: null
  gains: null
  gains_db: null
  noise_variance: null
  noise_variance_db: null
  p_active: null
  p_stay: null
  coverage: null
  activity: null
  channels: null
  link_channels: null
  ap_positions: null
  user_positions: null
  covariances: null
  link_covariances: null
  pilot_correlation: null
  data: null
  spreading: null
  modulation: null
  bits: null

# A recording's own axes, in its order, such as axes.received=[L,M,T] axes.gains=[U,N]. C holds I and Q.
axes:
  pilots: null
  received: null
  gains: null
  gains_db: null
  noise_variance: null
  noise_variance_db: null
  p_active: null
  p_stay: null
  coverage: null
  activity: null
  channels: null
  link_channels: null
  ap_positions: null
  user_positions: null
  covariances: null
  link_covariances: null
  pilot_correlation: null
  data: null # as received by default; JS is its samples, or J and S are two axes
  spreading: null
  bits: null

# Under --multirun, Hydra's own records go here. Results go to output or output_dir.
hydra:
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}
