# @package _global_
# The paper's simulated system, with its candidates and ranges.
data:
  name: synthetic
noise_bound: 0.05
search:
  output_lags: 3
  input_lags: 3
  ranges:
    n_units: [1, 10]
training:
  # The family that the system belongs to.
  family:
    input_scale: 1.0
    standardise: false
    bias: false
