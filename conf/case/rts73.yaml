# RTS-GMLC, by DOE/NREL/ALLIANCE; see data/NOTICE.md.
# Written by tools/build_rts73.py. docs/agents.md says what is simplified.
format: 1
name: rts73
currency: USD
power_unit: MW
timezone: UTC
step: 15min
series:
  - bundled:rts_gmlc.parquet
  - {path: "bundled:rts73_hydro.parquet", known: [122_HYDRO, 201_HYDRO, 215_HYDRO, 222_HYDRO, 322_HYDRO]}
network: {file: "bundled:rts73.m"}

devices:
  101_STEAM_3: {type: generator, bus: 101, min_power: 30, max_power: 76, energy_cost: 21.01, start_cost: 11172,
    ramp_per_hour: 120, min_up: 8h, min_down: 4h, emission_factor: 0.947}
  101_STEAM_4: {type: generator, bus: 101, min_power: 30, max_power: 76, energy_cost: 21.01, start_cost: 11172,
    ramp_per_hour: 120, min_up: 8h, min_down: 4h, emission_factor: 0.947}
  102_STEAM_3: {type: generator, bus: 102, min_power: 30, max_power: 76, energy_cost: 22.15, start_cost: 11172,
    ramp_per_hour: 120, min_up: 8h, min_down: 4h, emission_factor: 0.998}
  102_STEAM_4: {type: generator, bus: 102, min_power: 30, max_power: 76, energy_cost: 22.15, start_cost: 11172,
    ramp_per_hour: 120, min_up: 8h, min_down: 4h, emission_factor: 0.998}
  107_CC_1: {type: generator, bus: 107, min_power: 170, max_power: 355, energy_cost: 27.43, start_cost: 28047,
    ramp_per_hour: 248.4, min_up: 8h, min_down: 4.5h, emission_factor: 0.378}
  115_STEAM_3: {type: generator, bus: 115, min_power: 62, max_power: 155, energy_cost: 23.67, start_cost: 22785,
    ramp_per_hour: 180, min_up: 8h, min_down: 8h, emission_factor: 1.066}
  116_STEAM_1: {type: generator, bus: 116, min_power: 62, max_power: 155, energy_cost: 24.2, start_cost: 22785,
    ramp_per_hour: 180, min_up: 8h, min_down: 8h, emission_factor: 1.090}
  118_CC_1: {type: generator, bus: 118, min_power: 170, max_power: 355, energy_cost: 27.89, start_cost: 28047,
    ramp_per_hour: 248.4, min_up: 8h, min_down: 4.5h, emission_factor: 0.384}
  123_STEAM_2: {type: generator, bus: 123, min_power: 62, max_power: 155, energy_cost: 24.36, start_cost: 22785,
    ramp_per_hour: 180, min_up: 8h, min_down: 8h, emission_factor: 1.098}
  123_STEAM_3: {type: generator, bus: 123, min_power: 140, max_power: 350, energy_cost: 23.25, start_cost: 36750,
    ramp_per_hour: 240, min_up: 24h, min_down: 48h, emission_factor: 1.048}
  201_STEAM_3: {type: generator, bus: 201, min_power: 30, max_power: 76, energy_cost: 25.24, start_cost: 11172,
    ramp_per_hour: 120, min_up: 8h, min_down: 4h, emission_factor: 1.137}
  202_STEAM_3: {type: generator, bus: 202, min_power: 30, max_power: 76, energy_cost: 23.94, start_cost: 11172,
    ramp_per_hour: 120, min_up: 8h, min_down: 4h, emission_factor: 1.079}
  202_STEAM_4: {type: generator, bus: 202, min_power: 30, max_power: 76, energy_cost: 23.94, start_cost: 11172,
    ramp_per_hour: 120, min_up: 8h, min_down: 4h, emission_factor: 1.079}
  213_CC_3: {type: generator, bus: 213, min_power: 170, max_power: 355, energy_cost: 29.46, start_cost: 28047,
    ramp_per_hour: 248.4, min_up: 8h, min_down: 4.5h, emission_factor: 0.406}
  216_STEAM_1: {type: generator, bus: 216, min_power: 62, max_power: 155, energy_cost: 22.02, start_cost: 22785,
    ramp_per_hour: 180, min_up: 8h, min_down: 8h, emission_factor: 0.992}
  218_CC_1: {type: generator, bus: 218, min_power: 170, max_power: 355, energy_cost: 33.77, start_cost: 28047,
    ramp_per_hour: 248.4, min_up: 8h, min_down: 4.5h, emission_factor: 0.465}
  221_CC_1: {type: generator, bus: 221, min_power: 170, max_power: 355, energy_cost: 27.69, start_cost: 28047,
    ramp_per_hour: 248.4, min_up: 8h, min_down: 4.5h, emission_factor: 0.381}
  223_STEAM_1: {type: generator, bus: 223, min_power: 62, max_power: 155, energy_cost: 21.01, start_cost: 22785,
    ramp_per_hour: 180, min_up: 8h, min_down: 8h, emission_factor: 0.947}
  223_STEAM_2: {type: generator, bus: 223, min_power: 62, max_power: 155, energy_cost: 21.01, start_cost: 22785,
    ramp_per_hour: 180, min_up: 8h, min_down: 8h, emission_factor: 0.947}
  223_STEAM_3: {type: generator, bus: 223, min_power: 140, max_power: 350, energy_cost: 22.8, start_cost: 36750,
    ramp_per_hour: 240, min_up: 24h, min_down: 48h, emission_factor: 1.028}
  313_CC_1: {type: generator, bus: 313, min_power: 170, max_power: 355, energy_cost: 28.01, start_cost: 28047,
    ramp_per_hour: 248.4, min_up: 8h, min_down: 4.5h, emission_factor: 0.386}
  316_STEAM_1: {type: generator, bus: 316, min_power: 62, max_power: 155, energy_cost: 23.95, start_cost: 22785,
    ramp_per_hour: 180, min_up: 8h, min_down: 8h, emission_factor: 1.079}
  318_CC_1: {type: generator, bus: 318, min_power: 170, max_power: 355, energy_cost: 29.68, start_cost: 28047,
    ramp_per_hour: 248.4, min_up: 8h, min_down: 4.5h, emission_factor: 0.409}
  321_CC_1: {type: generator, bus: 321, min_power: 170, max_power: 355, energy_cost: 27.8, start_cost: 28047,
    ramp_per_hour: 248.4, min_up: 8h, min_down: 4.5h, emission_factor: 0.383}
  323_CC_1: {type: generator, bus: 323, min_power: 170, max_power: 355, energy_cost: 29.1, start_cost: 28047,
    ramp_per_hour: 248.4, min_up: 8h, min_down: 4.5h, emission_factor: 0.401}
  323_CC_2: {type: generator, bus: 323, min_power: 170, max_power: 355, energy_cost: 29.1, start_cost: 28047,
    ramp_per_hour: 248.4, min_up: 8h, min_down: 4.5h, emission_factor: 0.401}
  121_NUCLEAR_1: {type: generator, bus: 121, min_power: 396, max_power: 400, energy_cost: 8.02, start_cost: 64000,
    ramp_per_hour: 1200, min_up: 24h, min_down: 48h, emission_factor: 0.000}
  101_CT: {type: generator, bus: 101, max_power: 40, energy_cost: 114.90, ramp_per_hour: 360, emission_factor: 0.806}
  102_CT: {type: generator, bus: 102, max_power: 40, energy_cost: 117.25, ramp_per_hour: 360, emission_factor: 0.822}
  113_CT: {type: generator, bus: 113, max_power: 220, energy_cost: 37.74, ramp_per_hour: 888, emission_factor: 0.520}
  115_STEAM: {type: generator, bus: 115, max_power: 24, energy_cost: 149.28, ramp_per_hour: 120, emission_factor: 1.112}
  123_CT: {type: generator, bus: 123, max_power: 165, energy_cost: 37.22, ramp_per_hour: 666, emission_factor: 0.512}
  201_CT: {type: generator, bus: 201, max_power: 40, energy_cost: 113.45, ramp_per_hour: 360, emission_factor: 0.796}
  202_CT: {type: generator, bus: 202, max_power: 40, energy_cost: 109.82, ramp_per_hour: 360, emission_factor: 0.770}
  207_CT: {type: generator, bus: 207, max_power: 110, energy_cost: 43.03, ramp_per_hour: 444, emission_factor: 0.592}
  213_CT: {type: generator, bus: 213, max_power: 110, energy_cost: 37.74, ramp_per_hour: 444, emission_factor: 0.520}
  215_CT: {type: generator, bus: 215, max_power: 110, energy_cost: 39.29, ramp_per_hour: 444, emission_factor: 0.541}
  223_CT: {type: generator, bus: 223, max_power: 165, energy_cost: 54.49, ramp_per_hour: 666, emission_factor: 0.750}
  301_CT: {type: generator, bus: 301, max_power: 150, energy_cost: 61.51, ramp_per_hour: 804, emission_factor: 0.633}
  302_CT: {type: generator, bus: 302, max_power: 150, energy_cost: 65.51, ramp_per_hour: 804, emission_factor: 0.688}
  307_CT: {type: generator, bus: 307, max_power: 110, energy_cost: 39.28, ramp_per_hour: 444, emission_factor: 0.541}
  315_CT: {type: generator, bus: 315, max_power: 165, energy_cost: 33.11, ramp_per_hour: 666, emission_factor: 0.456}
  315_STEAM: {type: generator, bus: 315, max_power: 60, energy_cost: 120.46, ramp_per_hour: 300, emission_factor: 0.898}
  322_CT: {type: generator, bus: 322, max_power: 110, energy_cost: 34.30, ramp_per_hour: 444, emission_factor: 0.472}
  101_PV_1: {type: renewable, bus: 101, power: {column: 101_PV_1, forecast: 101_PV_1_day_ahead}}
  101_PV_2: {type: renewable, bus: 101, power: {column: 101_PV_2, forecast: 101_PV_2_day_ahead}}
  101_PV_3: {type: renewable, bus: 101, power: {column: 101_PV_3, forecast: 101_PV_3_day_ahead}}
  101_PV_4: {type: renewable, bus: 101, power: {column: 101_PV_4, forecast: 101_PV_4_day_ahead}}
  102_PV_1: {type: renewable, bus: 102, power: {column: 102_PV_1, forecast: 102_PV_1_day_ahead}}
  102_PV_2: {type: renewable, bus: 102, power: {column: 102_PV_2, forecast: 102_PV_2_day_ahead}}
  103_PV_1: {type: renewable, bus: 103, power: {column: 103_PV_1, forecast: 103_PV_1_day_ahead}}
  104_PV_1: {type: renewable, bus: 104, power: {column: 104_PV_1, forecast: 104_PV_1_day_ahead}}
  113_PV_1: {type: renewable, bus: 113, power: {column: 113_PV_1, forecast: 113_PV_1_day_ahead}}
  119_PV_1: {type: renewable, bus: 119, power: {column: 119_PV_1, forecast: 119_PV_1_day_ahead}}
  122_WIND_1: {type: renewable, bus: 122, power: {column: 122_WIND_1, forecast: 122_WIND_1_day_ahead}}
  215_PV_1: {type: renewable, bus: 215, power: {column: 215_PV_1, forecast: 215_PV_1_day_ahead}}
  303_WIND_1: {type: renewable, bus: 303, power: {column: 303_WIND_1, forecast: 303_WIND_1_day_ahead}}
  309_WIND_1: {type: renewable, bus: 309, power: {column: 309_WIND_1, forecast: 309_WIND_1_day_ahead}}
  310_PV_1: {type: renewable, bus: 310, power: {column: 310_PV_1, forecast: 310_PV_1_day_ahead}}
  310_PV_2: {type: renewable, bus: 310, power: {column: 310_PV_2, forecast: 310_PV_2_day_ahead}}
  312_PV_1: {type: renewable, bus: 312, power: {column: 312_PV_1, forecast: 312_PV_1_day_ahead}}
  313_PV_1: {type: renewable, bus: 313, power: {column: 313_PV_1, forecast: 313_PV_1_day_ahead}}
  313_PV_2: {type: renewable, bus: 313, power: {column: 313_PV_2, forecast: 313_PV_2_day_ahead}}
  314_PV_1: {type: renewable, bus: 314, power: {column: 314_PV_1, forecast: 314_PV_1_day_ahead}}
  314_PV_2: {type: renewable, bus: 314, power: {column: 314_PV_2, forecast: 314_PV_2_day_ahead}}
  314_PV_3: {type: renewable, bus: 314, power: {column: 314_PV_3, forecast: 314_PV_3_day_ahead}}
  314_PV_4: {type: renewable, bus: 314, power: {column: 314_PV_4, forecast: 314_PV_4_day_ahead}}
  317_WIND_1: {type: renewable, bus: 317, power: {column: 317_WIND_1, forecast: 317_WIND_1_day_ahead}}
  319_PV_1: {type: renewable, bus: 319, power: {column: 319_PV_1, forecast: 319_PV_1_day_ahead}}
  320_PV_1: {type: renewable, bus: 320, power: {column: 320_PV_1, forecast: 320_PV_1_day_ahead}}
  324_PV_1: {type: renewable, bus: 324, power: {column: 324_PV_1, forecast: 324_PV_1_day_ahead}}
  324_PV_2: {type: renewable, bus: 324, power: {column: 324_PV_2, forecast: 324_PV_2_day_ahead}}
  324_PV_3: {type: renewable, bus: 324, power: {column: 324_PV_3, forecast: 324_PV_3_day_ahead}}
  122_HYDRO: {type: renewable, bus: 122, power: 122_HYDRO}
  201_HYDRO: {type: renewable, bus: 201, power: 201_HYDRO}
  215_HYDRO: {type: renewable, bus: 215, power: 215_HYDRO}
  222_HYDRO: {type: renewable, bus: 222, power: 222_HYDRO}
  322_HYDRO: {type: renewable, bus: 322, power: 322_HYDRO}
  313_STORAGE_1: {type: storage, bus: 313, max_power: 50, capacity: 150,
    charge_efficiency: 0.922, discharge_efficiency: 0.922}
  load101: {type: load, bus: 101, power_factor: 0.980, power: {column: "1", scale: 0.037895}}
  load102: {type: load, bus: 102, power_factor: 0.979, power: {column: "1", scale: 0.034035}}
  load103: {type: load, bus: 103, power_factor: 0.980, power: {column: "1", scale: 0.063158}}
  load104: {type: load, bus: 104, power_factor: 0.980, power: {column: "1", scale: 0.025965}}
  load105: {type: load, bus: 105, power_factor: 0.981, power: {column: "1", scale: 0.024912}}
  load106: {type: load, bus: 106, power_factor: 0.979, power: {column: "1", scale: 0.047719}}
  load107: {type: load, bus: 107, power_factor: 0.981, power: {column: "1", scale: 0.043860}}
  load108: {type: load, bus: 108, power_factor: 0.980, power: {column: "1", scale: 0.060000}}
  load109: {type: load, bus: 109, power_factor: 0.979, power: {column: "1", scale: 0.061404}}
  load110: {type: load, bus: 110, power_factor: 0.980, power: {column: "1", scale: 0.068421}}
  load113: {type: load, bus: 113, power_factor: 0.980, power: {column: "1", scale: 0.092982}}
  load114: {type: load, bus: 114, power_factor: 0.980, power: {column: "1", scale: 0.068070}}
  load115: {type: load, bus: 115, power_factor: 0.980, power: {column: "1", scale: 0.111228}}
  load116: {type: load, bus: 116, power_factor: 0.981, power: {column: "1", scale: 0.035088}}
  load118: {type: load, bus: 118, power_factor: 0.980, power: {column: "1", scale: 0.116842}}
  load119: {type: load, bus: 119, power_factor: 0.980, power: {column: "1", scale: 0.063509}}
  load120: {type: load, bus: 120, power_factor: 0.980, power: {column: "1", scale: 0.044912}}
  load201: {type: load, bus: 201, power_factor: 0.980, power: {column: "2", scale: 0.037895}}
  load202: {type: load, bus: 202, power_factor: 0.979, power: {column: "2", scale: 0.034035}}
  load203: {type: load, bus: 203, power_factor: 0.980, power: {column: "2", scale: 0.063158}}
  load204: {type: load, bus: 204, power_factor: 0.980, power: {column: "2", scale: 0.025965}}
  load205: {type: load, bus: 205, power_factor: 0.981, power: {column: "2", scale: 0.024912}}
  load206: {type: load, bus: 206, power_factor: 0.979, power: {column: "2", scale: 0.047719}}
  load207: {type: load, bus: 207, power_factor: 0.981, power: {column: "2", scale: 0.043860}}
  load208: {type: load, bus: 208, power_factor: 0.980, power: {column: "2", scale: 0.060000}}
  load209: {type: load, bus: 209, power_factor: 0.979, power: {column: "2", scale: 0.061404}}
  load210: {type: load, bus: 210, power_factor: 0.980, power: {column: "2", scale: 0.068421}}
  load213: {type: load, bus: 213, power_factor: 0.980, power: {column: "2", scale: 0.092982}}
  load214: {type: load, bus: 214, power_factor: 0.980, power: {column: "2", scale: 0.068070}}
  load215: {type: load, bus: 215, power_factor: 0.980, power: {column: "2", scale: 0.111228}}
  load216: {type: load, bus: 216, power_factor: 0.981, power: {column: "2", scale: 0.035088}}
  load218: {type: load, bus: 218, power_factor: 0.980, power: {column: "2", scale: 0.116842}}
  load219: {type: load, bus: 219, power_factor: 0.980, power: {column: "2", scale: 0.063509}}
  load220: {type: load, bus: 220, power_factor: 0.980, power: {column: "2", scale: 0.044912}}
  load301: {type: load, bus: 301, power_factor: 0.980, power: {column: "3", scale: 0.037895}}
  load302: {type: load, bus: 302, power_factor: 0.979, power: {column: "3", scale: 0.034035}}
  load303: {type: load, bus: 303, power_factor: 0.980, power: {column: "3", scale: 0.063158}}
  load304: {type: load, bus: 304, power_factor: 0.980, power: {column: "3", scale: 0.025965}}
  load305: {type: load, bus: 305, power_factor: 0.981, power: {column: "3", scale: 0.024912}}
  load306: {type: load, bus: 306, power_factor: 0.979, power: {column: "3", scale: 0.047719}}
  load307: {type: load, bus: 307, power_factor: 0.981, power: {column: "3", scale: 0.043860}}
  load308: {type: load, bus: 308, power_factor: 0.980, power: {column: "3", scale: 0.060000}}
  load309: {type: load, bus: 309, power_factor: 0.979, power: {column: "3", scale: 0.061404}}
  load310: {type: load, bus: 310, power_factor: 0.980, power: {column: "3", scale: 0.068421}}
  load313: {type: load, bus: 313, power_factor: 0.980, power: {column: "3", scale: 0.092982}}
  load314: {type: load, bus: 314, power_factor: 0.980, power: {column: "3", scale: 0.068070}}
  load315: {type: load, bus: 315, power_factor: 0.980, power: {column: "3", scale: 0.111228}}
  load316: {type: load, bus: 316, power_factor: 0.981, power: {column: "3", scale: 0.035088}}
  load318: {type: load, bus: 318, power_factor: 0.980, power: {column: "3", scale: 0.116842}}
  load319: {type: load, bus: 319, power_factor: 0.980, power: {column: "3", scale: 0.063509}}
  load320: {type: load, bus: 320, power_factor: 0.980, power: {column: "3", scale: 0.044912}}
