"""The pooled estimator: a surrogate valued for free, corrected by its sampled residuals."""
