"""The analysis of any fixed-point map."""

from cpanalysis.analysis.maps.analysis import MapAnalysis, analyze_map

__all__ = ["MapAnalysis", "analyze_map"]
