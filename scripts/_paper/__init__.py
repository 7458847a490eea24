"""The experiments of Ianni, Welch and Grissom, on simulated scans."""
