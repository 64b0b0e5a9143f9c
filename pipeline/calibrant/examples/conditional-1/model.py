def simulate(lam, theta):
    return {"z": lam * theta}
