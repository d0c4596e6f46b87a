_target_: polynomial
