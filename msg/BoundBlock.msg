# A bound on the joint covariance of m robots' errors. The notation is that of Report.

string[] robots        # m robot names, the sender's among them; at most 17
uint64[] incarnations  # m: the incarnation of each
float64[] covariance   # mn x mn: bound on the stacked e_l[k-2], map axes; m^2, m rad and rad^2
