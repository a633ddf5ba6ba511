# A run trains the stack of layers that its scenario needs. Other stacks stay hand-set, and warn when used, except those for
# covariances, steady links and dependent pilots, which already have about robust's error rate. schedule.csv lists the
# trained controls. For a Hydra sweeper, a job returns its validation EDR. In TensorBoard each detector is a run, and the
# Images tab has the controls by layer, and a traffic model's predictions.
# If a checkpoint cannot be written, the run stops and says what is kept. After a kill, last.ckpt holds the last validation.
defaults:
  - common
  - scenario: antennas
  - detector: unfolded
  - window: default
  - fronthaul: ideal
  - ranges: null # general draws M, L and the load anew for each deployment; +ranges.snr_db=[-10,0] draws the SNR
  - _self_

input: null # a recording: train on its own samples, in place of the scenario's. It is checked first. The layers need its activity
output_dir: outputs/train # each run gets its own version_N folder in here
survey: null # of input, or of scenario=recording
checkpoint: null # start from this detector's controls and weights; untrained is the hand-set ones
resume: false # true continues the newest matching run in output_dir; auto starts one if none is the same; or a path
# A resumed run refuses another seed, scenario, window, fronthaul, detector setting or learning rate; use checkpoint= then.
# A run whose last.ckpt is damaged goes on from its best.ckpt, or is passed over. Damaged files are kept.
# A requeued Slurm job continues its own run, whatever resume says. SIGUSR1 saves and requeues: sbatch --signal=USR1@120
# A step and its validation must fit into those seconds, which under submitit are hydra.launcher.signal_delay_s.
workers: auto # the cores that share a step's windows and the validation
traffic: auto # learn trains a traffic model too; markov does not; auto does with scenario.traffic or an input of 64 frames or more
# For a TrafficModel of your own, write traffic: {_target_: MODULE.CLASS}.
traffic_steps: null # 400

# null is a resumed run's own value, and otherwise the value in the comment.
# detector=lista has its own: 150 steps of up to 12 windows, at a learning rate of 0.03, with loss=both.
training:
  start: null # auto; or neutral or hand_set, the controls that the layers start from. auto is neutral for simulated
  # windows, and otherwise hand_set
  batch_size: null # 2 windows a step and rank
  steps_per_deployment: null # 2
  learning_rate: null # 0.01; from neutral controls it starts ten times higher
  weights_learning_rate: null # learning_rate; for the weights of your own parts, after ten steps of warm-up
  loss: null # decisions; or mse, of the channel estimates; or both. These two keep the step with the lowest validation loss
  tied: null # false; true gives all layers one vector of controls
  layer_by_layer: null # false; true adds the layers one by one, and trains each alone and then with those before it
  # That needs windows, two steps a layer, and the same max_steps on resuming. Like tied, it refuses ranges of sizes.
  early_layer_weight: null # 0.2, of the earlier layers' mean loss against the last layer's
  validation_deployments: null # 4
  validation_windows: null # 4 in each
  validate_every: null # 10 steps
  recompute: null # false; true is activation checkpointing

# Passed to lightning.Trainer. Add other arguments as +trainer.NAME=VALUE.
trainer:
  max_steps: null # 60; a resumed run's own
  devices: 1 # a node's: a count, or of GPUs also auto, -1 or a list. Under srun, give it as many tasks on each node
  strategy: auto # under --multirun, several devices need ddp_spawn, or on Slurm a task each
  gradient_clip_val: 1.0
  log_every_n_steps: 5
  enable_progress_bar: true
