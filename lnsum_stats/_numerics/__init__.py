"""General numerical methods. Nothing here knows of a model."""
