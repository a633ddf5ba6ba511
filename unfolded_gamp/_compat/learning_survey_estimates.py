"""A released name."""

from unfolded_gamp.learning.survey.estimates import links_to_detect_with as links_to_listen_with
