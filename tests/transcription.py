"""Algorithm 1 line by line in NumPy, with probabilities and dense arrays. It shares no code with the package."""

import numpy as np


def both(p, q):
    return p * q / (p * q + (1 - p) * (1 - q))


def refine(phi_left, member, p_a, alpha, beta):
    """Lines 1-7 and 20. phi_left is [T, N, V] over virtual APs, and member [N, V]."""
    frames = len(phi_left)
    yes, no = np.where(member, phi_left, 1), np.where(member, 1 - phi_left, 1)
    pi_left = yes.prod(2) / (no.prod(2) + yes.prod(2))
    psi_right, varphi_left, psi_left, varphi_right = (np.zeros_like(pi_left) for _ in range(4))
    for t in range(frames):
        psi_right[t] = p_a if t == 0 else alpha * (1 - varphi_left[t - 1]) + beta * varphi_left[t - 1]
        varphi_left[t] = both(pi_left[t], psi_right[t])
    for t in reversed(range(frames)):
        if t == frames - 1:
            varphi_right[t] = 0.5
        else:
            later = psi_left[t + 1]
            varphi_right[t] = ((1 - beta) * (1 - later) + beta * later) / (
                (2 - alpha - beta) * (1 - later) + (alpha + beta) * later
            )
        psi_left[t] = both(pi_left[t], varphi_right[t])
    pi_right = both(psi_right, varphi_right)
    phi_right = np.zeros_like(phi_left)
    for v in range(member.shape[1]):
        on, off = (np.delete(values, v, axis=2).prod(2) for values in (yes, no))
        phi_right[:, :, v] = pi_right * on / ((1 - pi_right) * off + pi_right * on)
    return phi_right, both(pi_left, pi_right)


def algorithm_1(a, received, gains, coverage, sigma2, p_a, beta, iterations, learn_noise=True):
    """Yields x̂ [T, N, U, M], Pr(active) [T, N] and the stopping ratio after each iteration."""
    frames, aps, length, antennas = received.shape
    y = received.transpose(0, 2, 1, 3).reshape(frames, length, aps * antennas)
    g, member = (np.repeat(table, antennas, axis=1) for table in (gains, coverage))
    sigma2 = np.repeat(sigma2, antennas)
    alpha = p_a * (1 - beta) / (1 - p_a)
    x = np.zeros((frames, *g.shape), complex)
    nu_x = np.broadcast_to(p_a[:, None] * g * member, x.shape)
    phi_left, s = np.full(x.shape, 0.5), np.zeros_like(y)
    for _ in range(iterations):
        phi_right, _ = refine(phi_left, member, p_a, alpha, beta)
        nu_p = abs(a) ** 2 @ nu_x
        p = a @ x - nu_p * s
        nu_z = nu_p * sigma2 / (nu_p + sigma2)
        z = (nu_p * y + sigma2 * p) / (nu_p + sigma2)
        nu_s = (1 - nu_z / nu_p) / nu_p
        s = (z - p) / nu_p
        nu_r = 1 / (abs(a.T) ** 2 @ nu_s)
        r = x + nu_r * (a.conj().T @ s)
        xi = (1 / nu_r - 1 / (nu_r + g)) * abs(r) ** 2
        varpi = 1 / (1 + (1 - phi_right) / phi_right * (g + nu_r) / nu_r * np.exp(-xi))
        gamma, nu_gamma = g / (g + nu_r) * r, nu_r * g / (g + nu_r)
        nu_x = member * varpi * ((1 - varpi) * abs(gamma) ** 2 + nu_gamma)
        previous, x = x, member * varpi * gamma
        phi_left = 1 / (1 + (nu_r + g) / nu_r * np.exp(-xi))
        if learn_noise:
            sigma2 = (abs(y - z) ** 2 + nu_z).mean((0, 1))
        ratio = (abs(x - previous) ** 2).sum() / (abs(previous) ** 2).sum() if previous.any() else np.inf
        yield x.reshape(frames, -1, aps, antennas), refine(phi_left, member, p_a, alpha, beta)[1], ratio
