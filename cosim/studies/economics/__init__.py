"""What a design costs: investment, wear and operation, itemised over the period of a run."""

from cosim.studies.economics.appraisal import appraise
from cosim.studies.economics.items import itemise, yearly_costs
from cosim.studies.economics.usage import Usage

__all__ = ["Usage", "appraise", "itemise", "yearly_costs"]
