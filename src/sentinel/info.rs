//! A sentinel's INFO, under Redis's field names.

use super::daemon::Daemon;
use super::describe::Fields;
use crate::resp::{Args, printable};
use crate::runtime::process;

impl Daemon {
    pub fn info(&self, args: Args) -> String {
        let is_named = |name: &str| (1..args.len()).any(|index| args.is(index, name));
        let wants_all = args.len() == 1 || ["default", "all", "everything"].into_iter().any(is_named);
        let titles =
            ["Server", "Clients", "CPU", "Stats", "Sentinel"].into_iter().filter(|it| wants_all || is_named(it));
        let section = |title| {
            let lines = self.info_fields(title).0.into_iter().map(|(name, value)| format!("{name}:{value}\r\n"));
            format!("# {title}\r\n{}", lines.collect::<String>())
        };
        titles.map(section).collect::<Vec<_>>().join("\r\n")
    }

    fn info_fields(&self, title: &str) -> Fields {
        let (mut fields, common) = (Fields::default(), &self.machine.common);
        match title {
            "Server" => {
                fields.add("redis_version", crate::REDIS_VERSION);
                fields.add("server_name", "tributary");
                fields.add("tributary_version", crate::VERSION);
                fields.add("redis_mode", "sentinel");
                fields.add("os", process::operating_system());
                fields.add("process_id", std::process::id());
                fields.add("run_id", &common.id);
                fields.add("tcp_port", self.config.main_port());
                fields.add("uptime_in_seconds", common.now / 1000);
                fields.add("uptime_in_days", common.now / 86_400_000);
                fields.add("config_file", printable(self.path.as_os_str().as_encoded_bytes()));
            }
            "Clients" => {
                // The one that asks is out of the list meanwhile.
                fields.add("connected_clients", self.clients.len() + 1);
                fields.add("maxclients", self.config.maxclients);
            }
            "CPU" => {
                let usage = process::usage();
                fields.add("used_cpu_sys", format_args!("{:.6}", usage.system_time.as_secs_f64()));
                fields.add("used_cpu_user", format_args!("{:.6}", usage.user_time.as_secs_f64()));
            }
            "Stats" => fields.add("total_connections_received", self.last_client_id),
            _ => self.add_sentinel_fields(&mut fields),
        }
        fields
    }

    fn add_sentinel_fields(&self, fields: &mut Fields) {
        let common = &self.machine.common;
        fields.add("sentinel_masters", self.machine.groups().len());
        fields.add("sentinel_tilt", u8::from(common.tilted_at.is_some()));
        fields.add("sentinel_tilt_since_seconds", common.tilted_at.map_or(-1, |then| (common.now - then) / 1000));
        fields.add("sentinel_running_scripts", self.scripts.running_count());
        fields.add("sentinel_scripts_queue_length", self.scripts.count());
        fields.add("sentinel_simulate_failure_flags", 0);
        for (index, group) in self.machine.groups().enumerate() {
            let status = match (group.agreed_down_since, group.primary.down_since) {
                (Some(_), _) => "odown",
                (_, Some(_)) => "sdown",
                _ => "ok",
            };
            let (name, address) = (&group.name, common.announced(&group.primary.address));
            let counts = format!("slaves={},sentinels={}", group.replicas.len(), group.sentinels.len() + 1);
            fields.add(
                format_args!("master{index}"),
                format_args!("name={name},status={status},address={address},{counts}"),
            );
        }
    }
}
