#!/bin/bash
# Runs in the guest, once the gateway is installed: a broker with TLS, a subscriber, and a gateway with three buses.
set -euo pipefail

cd /etc/mosquitto/certs
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 -subj /CN=localhost \
    -addext subjectAltName=DNS:localhost -keyout key.pem -out cert.pem
echo 'a password' >/etc/soh-gateway/secret
chmod 600 /etc/soh-gateway/secret
mosquitto_passwd -c -b passwords van 'a password'
chown mosquitto key.pem passwords
cat >../conf.d/site.conf <<END
per_listener_settings true
listener 1883 127.0.0.1
allow_anonymous true
listener 8883 127.0.0.1
certfile $PWD/cert.pem
keyfile $PWD/key.pem
password_file $PWD/passwords
END
echo 'include_dir /etc/mosquitto/conf.d' >../mosquitto.conf
cp cert.pem /etc/soh-gateway/ca.pem

cd /etc/systemd/system
cat >subscriber.service <<'END'
[Unit]
After=mosquitto.service
Before=soh-gateway.service
[Service]
ExecStart=mosquitto_sub -h 127.0.0.1 -q 1 -v -t soh/#
ExecStartPost=sleep 3
StandardOutput=append:/run/messages
[Install]
WantedBy=multi-user.target
END
mkdir -p soh-gateway.service.d
printf '[Service]\nWatchdogSec=40\nLoadCredential=password:/etc/soh-gateway/secret\n' >soh-gateway.service.d/site.conf

cat >/etc/soh-gateway/config.toml <<'END'
[gateway]
id = "van"
[mqtt]
url = "mqtts://localhost:8883"
ca_file = "ca.pem"
username = "van"
password_file = "password"
[web]
listen = "127.0.0.1:8080"
[sessions]
min_duration_s = 10
end_after_s = 30
[[battery]]
id = "card"
protocol = "leaf"
nominal_ah = 115
can = { interface = "socketcan", channel = "can0" }
[[battery]]
id = "virtual"
protocol = "leaf"
nominal_ah = 5
cells_in_series = 96
chemistry = "nmc"
can = { interface = "socketcan", channel = "vcan0" }
[[battery]]
id = "serial"
protocol = "leaf"
nominal_ah = 115
can = { interface = "slcan", channel = "/dev/ttyS1", bitrate = 500000 }
END
systemctl daemon-reload
systemctl restart mosquitto
systemctl enable --now subscriber
systemctl restart soh-gateway
