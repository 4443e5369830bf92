"""One cached, smooth law per model: fast arrays and quantiles."""
