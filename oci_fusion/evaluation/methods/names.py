"""What each method's name stands for."""

ABOUT = {
    "oci": "Overlapping Covariance Intersection: this package.",
    "sci": "Split covariance intersection. Safe, but it knows nothing of shared errors.",
    "sci-own": "The usual form of that, in which only the observer updates.",
    "naive": "Takes the robots' errors as independent, and so counts information twice.",
    "odometry": "No readings at all.",
    "central": "One Kalman filter that gets all data without loss: the yardstick.",
    "rdl": "Recursive decentralised localisation: pairwise updates, with no guarantee.",
    "rdl-published": "The same as its authors give it, without our cures for linearising.",
}
