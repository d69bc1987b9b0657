"""Results as one HTML page that opens offline. docs/reports.md describes the plots."""

from host_sim.report.comparison import write_comparison
from host_sim.report.fit import write_fit_report
from host_sim.report.run import Envelope, write_report

__all__ = ["Envelope", "write_comparison", "write_fit_report", "write_report"]
