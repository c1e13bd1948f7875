"""A group too striking to need confirming. This is a rule of thumb, with no bound on its error."""

from mendata_ray.method.evidence.base import Candidate, Evidence, Test

# Clean photographs form groups that are far out, or peculiar to one class, but hardly ever both.
SEPARATION = 10.0
ENRICHMENT = 15.0


class BlatantTest(Test):
    def judge(self, group: Candidate, allowance: float, significance: float) -> Evidence:
        if group.separation < SEPARATION or group.enrichment < ENRICHMENT:
            return Evidence("none")
        return Evidence("shared" if self.context.vouches_for(group) else "blatant")
