_target_: esn
