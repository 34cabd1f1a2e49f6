"""The paper's estimator: events weighted by the inverse chance of being observed."""
