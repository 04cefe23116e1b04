"""Estimators: functions from accumulators to an estimate."""
