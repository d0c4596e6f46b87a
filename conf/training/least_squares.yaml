method: least_squares
