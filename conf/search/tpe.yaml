sampler: tpe
n_trials: 500
