input: ??? # the folder that evaluate wrote, or its results.json
labels: null # your own words in figures and tables: [Ours,SOMP] in the detectors' order, or {somp:SOMP}
output_dir: null # null is the input's folder
workers: auto # how many cores share the figures

# Under --multirun, Hydra's own records go here.
hydra:
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}
