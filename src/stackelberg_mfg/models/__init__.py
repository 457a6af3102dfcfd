"""The built-in games, one a file."""

from stackelberg_mfg.models.beach_bar import BeachBar
from stackelberg_mfg.models.cara_contract import CaraContract
from stackelberg_mfg.models.carbon_tax import CarbonTax
from stackelberg_mfg.models.congestion_toll import CongestionToll
from stackelberg_mfg.models.contract import Contract
from stackelberg_mfg.models.demand_response import DemandResponse
from stackelberg_mfg.models.emissions_tax import EmissionsTax
from stackelberg_mfg.models.epidemic import Epidemic
from stackelberg_mfg.models.exhaustible_resource import ExhaustibleResource
from stackelberg_mfg.models.green_certificates import GreenCertificates
from stackelberg_mfg.models.limited_liability import LimitedLiability
from stackelberg_mfg.models.pollution_stock import PollutionStock
from stackelberg_mfg.models.savers import Savers
from stackelberg_mfg.models.systemic_risk import SystemicRisk
from stackelberg_mfg.models.trade_crowding import TradeCrowding

__all__ = [
    "BeachBar",
    "CaraContract",
    "CarbonTax",
    "CongestionToll",
    "Contract",
    "DemandResponse",
    "EmissionsTax",
    "Epidemic",
    "ExhaustibleResource",
    "GreenCertificates",
    "LimitedLiability",
    "PollutionStock",
    "Savers",
    "SystemicRisk",
    "TradeCrowding",
]
