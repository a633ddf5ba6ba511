"""Now in `receiver.fit.examination`."""

from unfolded_gamp.receiver.fit.examination import Diagnosis
