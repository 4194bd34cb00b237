<?xml version="1.0" encoding="UTF-8"?>
<!-- A telephone that is called from +15550101. It rings by early media, and waits to be released. -->
<scenario name="telephone answers">
  <recv request="INVITE">
    <action>
      <ereg regexp="^INVITE sip:\+15550199@" search_in="msg" check_it="true" assign_to="callee"/>
      <ereg regexp="sip:\+15550101@holdfast.test;user=phone" search_in="hdr" header="P-Asserted-Identity:" check_it="true" assign_to="caller"/>
      <ereg regexp="[Mm][Cc][Pp][Tt][Tt]|multipart|sip:ann" search_in="msg" check_it_inverse="true" assign_to="mcptt"/>
    </action>
  </recv>
  <Reference variables="callee,caller,mcptt"/>
  <send>
    <![CDATA[
      SIP/2.0 183 Session Progress
      [last_Via:]
      [last_Record-Route:]
      [last_From:]
      [last_To:];tag=phone
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[local_ip]:[local_port]>
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP4 [media_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      a=rtpmap:0 PCMU/8000
    ]]>
  </send>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_Record-Route:]
      [last_From:]
      [last_To:];tag=phone
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[local_ip]:[local_port]>
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP4 [media_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      a=rtpmap:0 PCMU/8000
    ]]>
  </send>

  <!-- A node that takes the call over sends a re-INVITE, and may repeat the ACK before it. -->
  <label id="talking"/>
  <recv request="ACK" optional="true" next="talking"/>
  <recv request="BYE" optional="true" next="released"/>
  <recv request="INVITE"/>
  <send next="talking">
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_Record-Route:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[local_ip]:[local_port]>
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP4 [media_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      a=rtpmap:0 PCMU/8000
    ]]>
  </send>

  <label id="released"/>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_Record-Route:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[local_ip]:[local_port]>
      Content-Length: 0
    ]]>
  </send>
</scenario>
