"""What is assumed of a battery before its own history says more.

SOH is in points and time in years. A drift is a standard deviation after one year.
"""

DAY_S = 86_400
YEAR_S = 365.25 * DAY_S

SOH, SOH_SD = 90.0, 100.0
# Cited: Geotab (2024) found 1.8 points a year on average, on about 5,000 vehicles. The spread is assumed.
SLOPE, SLOPE_SD = -2.0, 2.5
# The middle of a wide range: each battery's own drifts are learnt from its history.
SOH_DRIFT, SLOPE_DRIFT = 1.0, 2.0
DRIFT_RATIO = 3.0  # between one level of drift and the next
SWITCH_YEARS = 2.0  # over which what was learnt of the drifts is forgotten
# How far the changes that a pack's own curve shows may miss the true ones: in a year, and for each point of fade.
CURVE_DRIFT, CURVE_VARIANCE_EACH_POINT = 3.0, 2.0
# The Verhulst law's `a`, for each year: above zero fade speeds up, below zero it levels off.
BEND_SD, BEND_DRIFT, BEND_LIMIT = 0.2, 0.1, 1.0
