"""Channels that drift along the pilot: learning their correlation with no truth.

An offset turns a channel in time. Timing errors and delay spread turn it across the subcarriers of an OFDM pilot. All
three are one model: along the pilot, a link's channel has the covariance gain·C, where C is L×L with a unit diagonal.
`layout.columns` detects with a given C. Finding C goes as follows:

1. Under ``drift=auto``, `diagnostics.screening` looks for drift in the sample. If there is none, the results are those
   of ``drift=none``.
2. `search` detects the sample and fits C, in turn. Statistics that the recording lacks are learned again in each round.
   `mixture` is the form of C, and `likelihood` scores it.
3. On sparse pilots, `tones` also tries the identity, under which each tone fades alone.

The method has these limits:

- It uses the samples before any fronthaul.
- Sparse pilots, such as hopping tones on a grid, cost L³ a step. Under steep ramps they get a fixed C or the
  identity, so the responses then hold only on the symbols that a pilot uses.
- A DC offset or undeclared late devices can pass for drift if the pilots are far from independent, as 0/1 pilots are.
"""
