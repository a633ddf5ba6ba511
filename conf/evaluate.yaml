defaults:
  - common
  - scenario: auto # the checkpoint's; without one, antennas
  - detector: unfolded
  - window: auto # the checkpoint's; without one, default
  - fronthaul: auto # the checkpoint's; without one, ideal
  - _self_
  - study: null

# A detector's saved trials are reused wherever the settings and input files are the same. They are looked for in
# output_dir, or else in the same study's folders under outputs/. Trials that an earlier release ran on CUDA had other
# draws, and are run again. Changes to your own detector's code and weights are noticed, but not to a file that it reads.
output_dir: null # null is outputs/NAME-HASH, so the same command resumes
survey: null # with scenario=recording: draw from this survey of it
# learn uses the recording's own samples, which needs its gains, or else 480 simulated frames. The model is kept in trained/.
model: null # learn, or a file of detect model_output=, with scenario=recording or the scenario and seed that were simulated
checkpoint: null # the detector's if it is of that kind, else unfolded's; null is the scenario's shipped one, or general
# Several training seeds are a list, or a pattern such as runs/*/detector.ckpt. They give their mean and spread.
# unfolded@10 keeps its EP layers at the end, and robust@10 does not. +surveyed learns from 480 other frames. +stated,
# +surveyed and +true never get the model. With data, the default is the other decoder and oracle, which decodes from the
# true channels; its NMSE stays that of the pilots. The paired intervals of one table hold together in 95% of runs.
compare: null # other detectors, such as [robust,robust@10,damped@10,covariance,robust+surveyed,robust+drift_known,mine:FILE]
label: null # the first detector's name in the report; null is its own, or its file's if that gives it a prior or model
labels: null # your own words in figures and tables: [Ours,SOMP] in the detectors' order, or {somp:SOMP}
false_alarm: null # a target false-alarm rate, which every detector meets to about 7% by a threshold from validation draws
# That is chosen after joint decoding, with the constant that has the fewest misses. Tables have the rate that was reached.
top: null # or each frame's K highest scores are active; known is each frame's true number
learn: [] # any of p_active, p_stay, noise_variance: hidden from the first detector, which learns them
drift: auto # for robust, ep and unfolded: auto, learn or none, as in detect; known tells them the true correlation
traffic: auto # of the first detector: its checkpoint's model, or markov, general or a file. Others: robust+general
decode: null # of the data: joint, linear or none; null is joint if there are any. Singly: robust+linear, +joint, +undecoded

trials: null # the cap: 32 windows, 4 long trials with a traffic model, or the study's; 0 gives state evolution alone
interval_width: null # stop once every EDR interval is narrower than this share of its EDR; with data, that of the packets lost
trials_per_deployment: null # 8, or fewer so that there are at least 16 deployments
validation_trials: 4 # the fewest behind a threshold or a constant; a small network or a low rate gets more
frames: null # per trial: one window, 24 where streaming or evidence DF needs a past, 192 with a traffic model
batch_size: null # windows at once; null follows the cache and free memory
state_evolution: true
workers: auto # cores that share the deployments

size: quick # of a study: quick or full
point: null # of a study: run only this one, counted from 0
shard: 0 # run only every shards-th deployment, starting with this one
shards: 1 # on any devices. Those with one output_dir also share what they tune, learn or train; the first to finish counts
merge: [] # other output folders whose finished trials count too
