"""Linear models of spatial covariances: the tangent space, low-rank regression and CSP."""
