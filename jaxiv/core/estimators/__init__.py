"""From the clusters' moments to a fitted record. `jaxiv.core.choices` lists the estimators."""
