"""The solver's algebra in plain numpy, one entry and one row at a time."""

import numpy as np
from scipy.stats import gennorm


def log_components(mixtures, residuals):
    """log(pi f) for the first mixture, with components on the last axis."""
    shapes, weights, precisions = mixtures.shapes[0], mixtures.weights[0], mixtures.precisions[0]
    scales = precisions ** (-1 / shapes)
    return np.log(weights) + gennorm.logpdf(residuals[..., None], shapes, scale=scales)


def responsibilities(mixtures, residuals):
    terms = log_components(mixtures, residuals)
    return np.exp(terms - np.logaddexp.reduce(terms, -1, keepdims=True))


def irls_weights(mixtures, residuals):
    shapes, precisions = mixtures.shapes[0], mixtures.precisions[0]
    slopes = precisions * shapes * np.abs(residuals[..., None]) ** (shapes - 2)
    return (responsibilities(mixtures, residuals) * slopes).sum(-1)


def posterior(data, weights, other, other_covariance, prior):
    """Each row's Gaussian posterior, given the other factor's."""
    moments = other[:, :, None] * other[:, None] + other_covariance
    covariance = np.linalg.inv(np.einsum("ij,jab->iab", weights, moments) + np.linalg.inv(prior))
    return np.einsum("iab,ib->ia", covariance, (weights * np.nan_to_num(data)) @ other), covariance


def expected_squares(data, u, u_covariance, v, v_covariance):
    u_moments = u[:, :, None] * u[:, None] + u_covariance
    v_moments = v[:, :, None] * v[:, None] + v_covariance
    return data**2 - 2 * data * (u @ v.T) + np.einsum("iab,jab->ij", u_moments, v_moments)
