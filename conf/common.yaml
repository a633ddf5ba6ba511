# COMMAND --cfg job prints a command's settings. One that takes text takes any, such as 'scenario.log_time=Zeit (s)'.
# A path may hold another setting, single-quoted for the shell, as under --multirun: 'output=out_${hydra:job.num}.npz'.
# The exit status is 2 for bad input, 130 after Ctrl-C and 143 after SIGTERM.
# Refused at once are: over 10,000 iterations or windows in a batch, 1,024 workers or 10,000,000 trials, and any job that
# is too large for the memory.
seed: 0 # it draws the same on every device
# CUDA adds numbers in no fixed order. To repeat a detection or an evaluation there to the last bit, call
# torch.use_deterministic_algorithms(True) and set CUBLAS_WORKSPACE_CONFIG=:4096:8.
device: auto # auto, cpu, cuda or cuda:N
dtype: float32 # or float64. Half precision is refused, since gains span over 100 dB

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
# A cell array's index comes first. Where equal lengths let a wrong order fit, only the fit check can notice.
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
