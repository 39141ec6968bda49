"""From a fitted record to its covariance. `jaxiv.core.choices` lists the variances."""
