"""SARg: the lag model whose error covariance is a polynomial in (W + W') / 2."""
