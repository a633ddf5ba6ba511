"""Now in `diagnostics.examination`."""

from unfolded_gamp.diagnostics.examination import Diagnosis
