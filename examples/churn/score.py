"""Scores raw rows with the file that train.py wrote. It needs only onnxruntime and NumPy."""

import numpy as np
import onnxruntime

session = onnxruntime.InferenceSession("churn.onnx")
rows = {
    "plan": np.array(["premium", "basic"]),
    "zip": np.array(["10017", "99999"]),  # the fit has never seen the second
    "monthly_fee": np.array([25.0, 60.0]),
    "support_calls": np.array([0.0, np.nan]),
    "age": np.array([41.0, 23.0]),
}
log_time, survival, lower_bound = session.run(None, rows)
print("Predicted days:", np.exp(log_time).round())
print("Still there after 90 and 365 days:", survival.round(2).tolist())
print("Days that nine in ten reach:", lower_bound.round())
