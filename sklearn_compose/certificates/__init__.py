"""The statistics and the checks behind what a fit promises."""
