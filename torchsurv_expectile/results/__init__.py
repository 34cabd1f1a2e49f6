"""What a fit found, as plain values. Text, storage, scores and reports all read these."""
