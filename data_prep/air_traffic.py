"""The two air traffic data sets of the examples."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import pandas as pd

from data_prep.errors import InputError, import_extra
from data_prep.network.network import Network

DISTANCE = "scale(great_circle(lat_sender, lon_sender, lat_receiver, lon_receiver))"


@dataclass(frozen=True)
class AirTraffic:
    description: str
    routes: pd.DataFrame  # origin, dest and the response's column
    airports: pd.DataFrame  # iata, name, lat, lon and the covariates
    response: str
    covariates: tuple[str, ...]

    @property
    def labels(self) -> dict[str, str]:
        """A short name for each term of the formula."""
        ends = {"sender": "origin", "receiver": "destination"}
        by_actor = {f"scale({name}_{end})": f"{name}, {word}" for name in self.covariates for end, word in ends.items()}
        return {DISTANCE: "distance", **by_actor}

    @property
    def formula(self) -> str:
        return f"log1p({self.response}) ~ {' + '.join(self.labels)}"

    def network(self) -> Network:
        return Network.from_edges(self.routes, "origin", "dest", actors=self.airports, actor_id="iata", absent="zero")


def _passengers_2016(folder: Path) -> AirTraffic:
    def read(name: str) -> pd.DataFrame:
        if not (folder / name).is_file():
            raise InputError(f"{folder} has no {name}. It needs routes.csv, airports.csv and counties.csv.")
        return pd.read_csv(folder / name, dtype={"county_fips": str}, keep_default_na=False, na_values=[""])

    routes, airports, counties = read("routes.csv"), read("airports.csv"), read("counties.csv")
    counties["payroll"] = 1000 * counties["payroll"] / counties["employment"]
    complete = airports.merge(counties[["county_fips", "gdp", "payroll"]]).dropna(subset=["lat", "gdp", "payroll"])
    routes = routes[routes["origin"].isin(complete["iata"]) & routes["dest"].isin(complete["iata"])]
    description = (
        f"2016 passengers (BTS T-100) between the {len(complete)} of {len(airports)} US airports "
        "whose county has GDP (BEA) and payroll per employee (Census Bureau)"
    )
    return AirTraffic(description, routes, complete, "passengers", ("gdp", "payroll"))


def _carriers() -> AirTraffic:
    data = import_extra("bokeh_sampledata.airport_routes", "examples", "The bundled air traffic")
    names = {"IATA": "iata", "Name": "name", "Latitude": "lat", "Longitude": "lon", "Altitude": "altitude"}
    airports = data.airports.rename(columns=names)
    airports["large"] = (airports["Type"] == "large_airport").astype(float)
    code = airports.set_index("AirportID")["iata"]
    flown = data.routes.assign(origin=data.routes["SourceID"].map(code), dest=data.routes["DestinationID"].map(code))
    routes = flown.groupby(["origin", "dest"], as_index=False).agg(carriers=("Airline", "nunique"))
    description = (
        f"carriers per route in July 2026 (BTS) between {len(airports)} US airports (OurAirports), "
        "from bokeh-sampledata"
    )
    return AirTraffic(description, routes, airports[[*names.values(), "large"]], "carriers", ("large", "altitude"))


def load_air_traffic(folder: str | PathLike[str] | None = None) -> AirTraffic:
    """The 2016 passenger tables in `folder`; without one, the routes that bokeh-sampledata ships.

    Args:
        folder: with routes.csv, airports.csv and counties.csv.

    Example:
        >>> import pseudolik
        >>> pseudolik.load_air_traffic().response
        'carriers'
    """
    return _carriers() if folder is None else _passengers_2016(Path(folder))
