"""What a report says of a plant that is a model fitted to a noisy log."""

NOTATION = (
    "The plant is the fitted model g, which steps from one reading to the next: x⁺ = g(x, u) + w, "
    "with the residual w in the box W. Only `residual` ties that model to the real plant."
)
METHOD = "bounds, for the fitted model"
PLANT = (
    "The real plant is the one that was logged, with the same sensors and sample time. Under the "
    "filter, its residual stays within the box below, as it did under the log's controller."
)
EXCLUSIONS = (
    "States and inputs that the log seldom visited. The test weighs each part of the covered "
    "region by how often the log went there, so a fault of the model can hide in a quiet part.",
    "Whole runs under the filter. The bound is for episodes like the log's, and a filter spends "
    "more time near the boundary of the safe set. The risk also grows with the length of a run.",
    "A sensor's bias, drift or filtered noise, which a log cannot show. The range of the sensor "
    "error is assumed, and is not tested.",
)
