"""Learning every link's gain and covariance, and every user's activity statistics, from a recording.

It is expectation-maximisation, and needs no truth. `passes` goes over the recording. In each piece, `expectation` runs
`robust` and adds every link's extrinsic estimate to `result.Sums`. `estimates` then turns the sums into statistics, and
draws each towards something safer:

- A gain goes towards the stated one, under a distribution of errors that is fitted to all links.
- A covariance's shape goes towards the mean and the subspace that its AP's links share.
- p_active and p_stay go towards the stated ones, under a distribution that is fitted to all users.

A user who never sent cannot be told from one too weak to be detected, so it keeps what was stated. Gains outside
coverage are not learned. All frames count alike, however old they are.
"""
