"""Tests, intervals, predictions and diagnostics: functions of a `Fit`."""
