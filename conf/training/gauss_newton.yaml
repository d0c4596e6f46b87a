method: gauss_newton
