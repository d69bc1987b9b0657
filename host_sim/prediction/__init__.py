"""Voltage prediction on the host: the extended cell model, and its moving-horizon estimator."""

from host_sim.prediction.horizon import MovingHorizon, predict_ahead

__all__ = ["MovingHorizon", "predict_ahead"]
