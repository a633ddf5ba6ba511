# Stable with many antennas, and needs no training. Long pilots that are not independent and zero-mean need EP, which is
# slow unless an AP has far fewer links than symbols.
# null is the value in the comment.
name: robust
iterations: null # 100 at most; when streaming, a number is each step's exact count
tolerance: null # 2e-3, on the change in decisions
learn_noise: null # true: only where the residual contradicts the stated noise
cavity: null # true: EP where GAMP cannot work, and one EP step at the end of GAMP where that pays
precision: null # auto: bfloat16 pilot products where the device has them; or bfloat16, or full
