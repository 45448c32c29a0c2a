"""One estimate whose markets stay on the workers of a Dask cluster, which exchange only sums."""
