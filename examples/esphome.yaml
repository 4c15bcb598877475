# An ESPHome node for esphome.toml. Change the board, the pins, the sensor and the bounds to yours, and put
# wifi_ssid, wifi_password, mqtt_broker, mqtt_username and mqtt_password in secrets.yaml.
# The names of the node, the climate and the sensors make the topics of the loop file.
esphome:
  name: incubator

esp32:
  board: esp32dev
  framework:
    type: esp-idf

logger:

wifi:
  ssid: !secret wifi_ssid
  password: !secret wifi_password
  reboot_timeout: 0s  # a restart would bring back the gains below, and empty the integral

mqtt:
  broker: !secret mqtt_broker
  username: !secret mqtt_username
  password: !secret mqtt_password
  reboot_timeout: 0s
  clean_session: true  # so that no old gains wait at the broker
  on_json_message:
    topic: incubator/pid/set  # never retain a message here: the node cannot tell that it is old
    qos: 0
    then:
      - if:
          # All three or none, since a gain that is left out would become 0.
          condition:
            lambda: |-
              auto within = [&](const char *key, float low, float high) {
                return x[key].is<float>() && x[key].as<float>() >= low && x[key].as<float>() <= high;
              };
              return within("kp", 0.005f, 1.0f) && within("ki", 0.0f, 0.02f) && within("kd", 0.0f, 20.0f);
          then:
            - climate.pid.set_control_parameters:
                id: controller
                kp: !lambda return x["kp"].as<float>();
                ki: !lambda return x["ki"].as<float>();
                kd: !lambda return x["kd"].as<float>();
          else:
            - logger.log:
                level: WARN
                format: Refused gains that are missing or out of bounds

one_wire:
  - platform: gpio
    pin: GPIO4

output:
  - platform: slow_pwm
    id: heater
    pin: GPIO16
    period: 5s

climate:
  - platform: pid
    id: controller
    name: PID
    sensor: temperature
    heat_output: heater
    default_target_temperature: 37.5
    visual:
      min_temperature: 20
      max_temperature: 42
      temperature_step: 0.1
    control_parameters:
      kp: 0.08
      ki: 0.0008
      kd: 0.0
      min_integral: 0  # it only heats, and the default of -1 would wind up

sensor:
  - platform: dallas_temp
    id: temperature
    name: Temperature
    update_interval: 5s
    accuracy_decimals: 3
  - platform: pid
    name: PID heat
    type: HEAT
    accuracy_decimals: 2
  - platform: pid
    name: PID kp
    type: KP
    accuracy_decimals: 6
  - platform: pid
    name: PID ki
    type: KI
    accuracy_decimals: 6
  - platform: pid
    name: PID kd
    type: KD
    accuracy_decimals: 6
