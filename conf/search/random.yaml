sampler: random
n_trials: 500
