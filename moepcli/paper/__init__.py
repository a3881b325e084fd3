"""The published method in plain numpy, with one function for each equation or algorithm.

Cao, Zhao, Meng, Chen and Xu, "Low-rank Matrix Factorization under General Mixture Noise
Distributions". This package is written to be read beside it, and `solver/` is tested against it.

=================  ==========================================================================
`model`            the density (3, 4), the likelihood (8), the penalty (10, 11) and BIC (29)
`updates`          the E-step (12), and the updates of pi (13) and eta (14)
`factors`          the update of U and V (16): Algorithm 1 (19 to 24), and the Remark (25)
`field`            the Markov random field's bound (38) and fixed point (39)
`algorithms`       Algorithms 2 and 3, and the choice of lambda (30)
=================  ==========================================================================

Y is `data`, (m, n), with NaN outside Omega. `errors` is Y - U V', and gamma is `responsibilities`,
(m, n, K), 0 outside Omega. "Departure" marks each place where the code differs from the text.
"""
